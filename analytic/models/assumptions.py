"""Assumptions that several models make."""

from analytic.model import Assumption

ONE_GATEWAY = Assumption("There is one gateway", {"gateway_sites": None, "gateways": 1})
UNIFORM_DISC = Assumption("Devices are spread evenly on a disc", {"device_sites": None})
POISSON_ARRIVALS = Assumption("Messages arrive as a Poisson process", {"arrivals": "poisson"})
ALL_IN_RANGE = Assumption(
    "Every frame is above sensitivity",
    {"gateway_sensitivity_dbm": None, "device_sensitivity_dbm": None},
)
NO_FADING = Assumption("There is no fading", {"fading": "none"})
NO_FOREIGN_NOISE = Assumption("Only LoRa frames destroy frames", {"frame_loss_probability": 0})
NO_NOISE_IN_CAPTURE = Assumption("Noise does not weaken capture", {"noise_dbm": None})
NARROWBAND = Assumption("All frames are 125 kHz wide", {"wideband_radius_m": 0})
ONE_SUB_BAND = Assumption(
    "All uplink channels share one sub-band", {"sub_bands": None, "aggregated_duty_cycle": 1}
)
NO_CAPTURE = Assumption(
    "Any overlap on one channel and SF destroys both frames", {"interference": "aloha"}
)
ORTHOGONAL_SFS = Assumption(
    "Different SFs do not interfere", {"interference": ["capture", "aloha"]}
)
ENOUGH_DEMODULATORS = Assumption("Demodulators never run out", {"demodulators": None})
SENT_ONCE = Assumption(
    "Every message is sent once, with no ACK", {"confirmed_fraction": 0, "repetitions": 1}
)
UNHINDERED_DEVICES = Assumption(
    "A device's duty cycle and buffer never hold a message back", {"buffer": "parallel"}
)
EVERY_FRAME_INTERFERES = Assumption(
    "Every frame on the air interferes",
    {"blocked_frames_interfere": True, "forget_interferers": False},
)
DEVICES_IGNORE_UPLINKS = Assumption(
    "A listening device ignores other devices' uplinks", {"iq_inversion": True}, only_with_acks=True
)
ONE_ACK = Assumption(
    "An ACK goes to RX1, or else to RX2", {"ack_windows": "first_free"}, only_with_acks=True
)
HALF_DUPLEX = Assumption("A sending gateway hears nothing", {"duplex": "half"}, only_with_acks=True)

PURE_ALOHA = (
    ONE_GATEWAY,
    POISSON_ARRIVALS,
    ALL_IN_RANGE,
    NO_FOREIGN_NOISE,
    NO_CAPTURE,
    ENOUGH_DEMODULATORS,
    SENT_ONCE,
)
