"""The Licklider Transmission Protocol (LTP, RFC 5326), for links with a long delay.

The sender transmits a block as data segments, of which the last is a checkpoint. The receiver answers with a report
of the bytes that it has, and the sender retransmits the rest. Timers allow for the light time, and for the times
when the other end cannot transmit.

engine.py    decodes each datagram, and passes each segment to its session
sender.py    outgoing blocks, and the outduct
receiver.py  incoming sessions: delivery, timeouts and cancellation
block.py     the data of one incoming block, and the scope of its reports
control.py   sends and retransmits reports, acknowledgments and cancellations
"""
