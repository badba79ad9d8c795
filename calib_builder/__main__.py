"""`python -m calib_builder` is `xsifter-calib`."""

from calib_builder.cli import main

if __name__ == "__main__":
    main(prog_name="xsifter-calib")
