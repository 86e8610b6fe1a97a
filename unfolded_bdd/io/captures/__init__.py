"""The logs of Wi-Fi cards' CSI tools, each read as the tool's own source defines it.

A tool's module finds the sound records in a file and decodes them into `Packets`. `reader.py` keeps
those of one sender and one mode, as one recording.
"""
