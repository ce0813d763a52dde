"""Two polarizations on each path, prepared and analysed through waveplates."""
