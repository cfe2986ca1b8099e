"""Static gains printed in the literature for COMPleib plants, under u = K y.

Each entry is the plant's name, the gain, and the closed-loop H∞ norm by SLICOT's AB13DD.
"""

# Apkarian and Noll, Nonsmooth H∞ synthesis, table 3.
APKARIAN_NOLL = [
    ("AC10", [[-9.0747e-1, 2.1249e-5], [4.3042, 2.2467e-5]], 13.23766),
    (
        "BDT2",
        [
            [-1.0402, 1.2997, 1.4684, 3.0555],
            [-3.7306, -3.5572, -1.9894, 2.2705],
            [-2.8162, 2.1944, 1.8146, 9.6202],
            [-9.8493, -5.5376, -2.4885, 5.1699],
        ],
        0.8371992,
    ),
    ("HF1", [[-0.1907, -1.3093]], 0.4472136),
    # AB13DD stops at 0.8165374, a lower peak at 67.5 rad/s. This is the gain at 1.442 rad/s.
    ("CM4", [[-4.5684, -0.6667]], 0.8166160),
]

# Thevenet, Noll and Apkarian, Nonsmooth methods for large bilinear matrix inequalities:
# K1, K3 and K5 to K9.
THEVENET_NOLL_APKARIAN = [
    ("CM1_IS", [[-0.160, -1.027]], 1.328961),
    ("CM2_IS", [[-1.690, -2.719]], 3.596019),
    ("HF2D_CD1_M256", [[-0.201, -0.198], [-0.228, -0.223]], 12.74752),
    ("HF2D_CD2_M256", [[-0.141, -0.556], [-0.020, 0.458]], 19.52742),
    ("HF2D_IS3_M256", [[-0.166, -0.184], [-0.628, -0.455]], 11.22206),
    ("HF2D_IS4_M256", [[-0.078, -0.083], [-0.229, -0.192]], 14.80440),
    ("HF2D_CD3_M324", [[-0.540, -1.847], [-0.255, -0.702]], 33.30388),
]

# Mostafa, First-order methods for solving the optimal static H∞-synthesis problem,
# examples 4.2 to 4.4.
MOSTAFA = [
    ("PSM", [[3.249, -0.840, 2.242], [0.255, 0.086, 2.533]], 1.411855),
    ("AC1", [[0.226, -0.253, -0.149], [0.238, -1.060, 0.103], [1.306, -1.321, 0.676]], 0.3084464),
    (
        "DIS3",
        [
            [-199.274, -104.219, -9.270, 59.588],
            [-132.158, -149.031, -40.432, 56.895],
            [51.300, -42.678, -42.357, 17.619],
            [117.298, 15.543, -28.145, -31.296],
        ],
        27.14714,
    ),
]

PAPER_CONTROLLERS = APKARIAN_NOLL + THEVENET_NOLL_APKARIAN + MOSTAFA
