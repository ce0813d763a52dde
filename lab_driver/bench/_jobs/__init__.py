"""What is done on a bench: measuring, programming and checking."""
