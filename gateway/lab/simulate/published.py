"""Figures as the papers print them. They are shown for comparison; none is a constant of a model.

[J] Zhang, Hranilovic and Shi, "Soft-Switching Hybrid FSO/RF Links using Short-length Raptor codes", 2009.
[T] Zhang, "Short-Length Raptor Codes for Free-Space Optical Communications", McMaster, 2009.
[U] Zhang and Hranilovic, "Short-Length Raptor Codes for Mobile Free-Space Optical Channels".
[L] Lu's thesis on Raptor 10 and RaptorQ over FSO, McMaster.
"""

from typing import Literal

City = Literal["toronto", "vancouver", "st-johns"]

CITY_NAMES: dict[City, str] = {"toronto": "Toronto", "vancouver": "Vancouver", "st-johns": "St. John's"}

# [J] Tables VI and VII, for 2007. By range in metres, then for soft switching with k = 1024, with k = 16 and
# hard switching: the mean Mbit/s, and those met 99, 99.9 and 99.99% of the time.
TERRESTRIAL_MBIT: dict[City, dict[float, list[tuple[float, float, float, float]]]] = {
    "toronto": {
        500: [(862.3, 94, 83, 82), (687.0, 79, 66, 66), (803.4, 97, 97, 97)],
        1000: [(774.2, 92, 81, 80), (617.6, 75, 66, 65), (145.8, 96, 96, 96)],
        2000: [(590.9, 90, 81, 80), (472.0, 72, 66, 66), (112.4, 96, 96, 96)],
    },
    "vancouver": {
        500: [(869.3, 96, 84, 84), (692.8, 79, 66, 66), (839.4, 97, 97, 97)],
        1000: [(788.5, 94, 82, 82), (628.4, 75, 66, 66), (147.6, 96, 96, 96)],
        2000: [(610.9, 92, 81, 81), (487.6, 73, 66, 65), (113.0, 96, 96, 96)],
    },
    "st-johns": {
        500: [(846.8, 93, 83, 81), (674.7, 76, 66, 64), (689.8, 97, 97, 97)],
        1000: [(737.2, 90, 82, 81), (587.9, 73, 66, 64), (136.6, 96, 96, 96)],
        2000: [(538.9, 83, 82, 82), (430.7, 66, 66, 64), (109.4, 96, 96, 96)],
    },
}

# At 20 dBm, for Raptor with k = 64 and for ARQ.
UAV_MBIT = {"paper": {"raptor": 560, "arq": 60}, "thesis": {"raptor": 650, "arq": 70}}
# [T] Table 4.2, by divergence in mrad: the tracking gain's mean, and its deviation over its mean.
TRACKING_GAIN = {1.0: (4.2e-4, 1.74), 2.5: (2.9e-4, 0.45), 4.0: (1.6e-4, 0.18)}

# [J] Table III, by k: the c of the design inequality.
RIPPLE_CONSTANT = {16: 0.04, 32: 0.05, 64: 0.05, 128: 0.07, 256: 0.08, 512: 0.08, 1024: 0.09}

# [J] and [T], by k: the "average degree", which counts the precode, and software decoding on a 2 GHz PC.
XORS_A_PACKET = {64: 4.14, 1024: 6.32}
DECODING_MBIT = {16: 1300.0, 1024: 50.0}

# [L] Table 3.3, by bits in a packet: in rain the share that survives and the useful share; then the useful
# share in clear air.
PACKET_CAPACITY = {
    512: (0.787, 0.098, 0.125),
    1024: (0.725, 0.408, 0.562),
    2048: (0.659, 0.515, 0.781),
    4096: (0.590, 0.526, 0.891),
    8192: (0.520, 0.491, 0.945),
}
# [L] Tables 3.4 to 3.7, by code, k and extra symbols: the chance of failure, and Mbit/s.
ONE_TRY = {
    ("r10", 64): {0: (0.6923, 188.1), 4: (0.0487, 447.1), 8: (0.0027, 443.6), 16: (0, 410.7)},
    ("r10", 1000): {0: (0.7460, 141.9), 4: (0.0849, 445.1), 8: (0.0065, 479.3), 16: (3.7341e-4, 478.5)},
    ("raptorq", 64): {0: (0.0062, 483.7), 1: (0, 480.3)},
    ("raptorq", 1000): {0: (0.0044, 483.9), 1: (0, 485.5)},
}
