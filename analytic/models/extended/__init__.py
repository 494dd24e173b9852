"""The model `extended`: a mean-field fixed point for a whole LoRaWAN network.

Each module is one section of the derivation in docs/models/extended.md, and imports only earlier
ones. To see how they fit together, start at `fixed_point.Network.iterate`.

     1. quadrature       Weighted sample points stand for the devices.
     2. links            Frames are binned into kinds, and each point's links are ranked.
     3. adr              ADR sets each point's SF, power and repetitions.
     4. interference     A frame survives the frames that overlap it at one gateway.
     5. gateway          A gateway demodulates uplinks, and has a window free for an ACK.
     6. diversity        Several gateways lose a frame together, and one of them answers.
     7. downlink         An ACK reaches its device.
     8. retransmissions  A failed attempt changes the odds of the next.
     9. device           The duty cycle and the buffer limit what a device sends.
    10. outcome          Steps 4 to 9 give the fate of each point's messages.
    11. fixed_point      Those fates give the traffic, until the two agree.
    12. clustering       Busy confirmed devices gather in clusters, which the solution misses.
    13. validity         The state of the network says how far the solution can be trusted.
    14. energy           The frames and downlinks of each point give the battery life.
    15. metrics          The solution gives the metrics.

`slots` holds what slotted ALOHA changes in them. `transmitter`, `allowances`, `server` and
`slower_retries` hold what real stacks change. `queueing`, `class_b_and_c`, `application_downlinks`,
`downlink_queues` and `application_metrics` add application downlinks, and the `join_` modules
follow a join storm (docs/models/joins-and-downlinks.md).
`sub_bands` spreads a gateway's ACKs, `model` declares the assumptions, and `maps` predicts single
devices in a solved network.

Docstrings give array shapes by the names of their axes:

    load     One of the loads of a sweep, which are solved together
    point    A sample point
    rank     One of a point's links to the gateways; rank 0 is its strongest, the best gateway
    kind     A kind of frame: one SF and one airtime
    type     The traffic type: 0 is unconfirmed, and 1 is confirmed
    attempt  A transmission of one message; 0 is the first
    window   The receive window: 0 is RX1, and 1 is RX2

A name ends with its unit (`_pps` is per second). One without a unit is a probability, a mean number
or a factor. A frame is *heard* if it arrives above the sensitivity, *demodulated* if it also gets a
demodulator and no ACK cuts it off, and *decoded* if it survives the interference too.
"""

from analytic.models.extended.model import Extended

__all__ = ["Extended"]
