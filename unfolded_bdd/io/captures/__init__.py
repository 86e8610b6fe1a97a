"""The logs of Wi-Fi cards' CSI tools. csiread decodes them, and each card's quirks stay here.

A card's module finds the sound records in a file, since csiread trusts its input, and turns them
into `Packet`s. `reader.py` keeps those of one sender and one mode, as one recording.
"""
