"""Run the command line as ``python -m lab_driver``."""

from lab_driver.cli import main

if __name__ == "__main__":
    main()
