"""The program's version, which every file it writes records."""

VERSION = "0.1.0"
