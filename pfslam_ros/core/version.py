"""The version, which setup.py and package.xml repeat."""

__version__ = "0.1.0"
