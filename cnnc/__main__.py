"""`python -m cnnc`."""

from cnnc.cli import main
from cnnc.shadowing import ignore_working_folder

if __name__ == "__main__":
    ignore_working_folder()
    main()
