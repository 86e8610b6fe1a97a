"""What real captures need around any tracker: synchronisation, a check on the noise, and a memory
for pilots that come in a cycle. `pipeline.py` puts them in order.

They judge by the received blocks and a tracker's output alone, and work at the physical scale on
blocks that have a subcarrier axis.
"""
