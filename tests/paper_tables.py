"""The transition probabilities printed by Filippini, Jenner and Carr, as the independent check.

Each case is its sites, its moves as multiples of the paper's rho_h, rho_v, rho_d+ and rho_d-, and
the chance of leaving as multiples of rho_xx, rho_xy and rho_yy. Indices are the paper's, from 1.
A range such as "3:-2" runs from 3 to N - 2. Two misprints are corrected: see docs/paper.md.
"""

RECTANGULAR_MOVES = {
    "E": (1, 0, "h"), "W": (-1, 0, "h"), "N": (0, 1, "v"), "S": (0, -1, "v"),
    "NE": (1, 1, "+"), "SW": (-1, -1, "+"), "NW": (-1, 1, "-"), "SE": (1, -1, "-"),
}  # fmt: skip
HEXAGONAL_MOVES = RECTANGULAR_MOVES | {
    "E": (2, 0, "h"), "W": (-2, 0, "h"), "N": (0, 2, "v"), "S": (0, -2, "v"),
}  # fmt: skip

CASES = {
    "rectangular": [
        ("2:-1", "2:-1", "NW 1/8 N 1/4 NE 1/8 W 1/4 E 1/4 SW 1/8 S 1/4 SE 1/8", (1.5, 0, 1.5)),
        ("1", "2:-1", "N 1/4 NE 1/4 E 1/2 S 1/4 SE 1/4", (1.5, 0, 1.5)),
        ("2:-1", "1", "NW 1/4 N 1/2 NE 1/4 W 1/4 E 1/4", (1.5, 0, 1.5)),
        ("0", "2:-1", "NW 1/4 N 1/4 W 1/2 SW 1/4 S 1/4", (1.5, 0, 1.5)),
        ("2:-1", "0", "W 1/4 E 1/4 SW 1/4 S 1/2 SE 1/4", (1.5, 0, 1.5)),
        ("1", "1", "N 1/2 NE 1/2 E 1/2", (1.5, 2, 1.5)),
        ("0", "1", "NW 1/2 N 1/2 W 1/2", (1.5, -2, 1.5)),
        ("1", "0", "E 1/2 S 1/2 SE 1/2", (1.5, -2, 1.5)),
        ("0", "0", "W 1/2 SW 1/2 S 1/2", (1.5, 2, 1.5)),
    ],
    "flat-top": [
        ("3:-2", "2:-1", "NW 2 NE 2 W 1 E 1 SW 2 SE 2", (2, 0, 6)),
        ("1", "2:-1", "NE 3 E 3 SE 3", (3, 0, 3)),
        ("2", "2:-1", "NW 3/2 NE 3 E 3/2 SW 3/2 SE 3", (1.5, 0, 7.5)),
        ("3:-2", "1", "NW 4 NE 4 W 1 E 1", (2, 0, 6)),
        ("-1", "2:-1", "NW 3 NE 3/2 W 3/2 SW 3 SE 3/2", (1.5, 0, 7.5)),
        ("0", "2:-1", "NW 3 W 3 SW 3", (3, 0, 3)),
        ("3:-2", "0", "W 1 E 1 SW 4 SE 4", (2, 0, 6)),
        ("1", "1", "NE 6 E 3", (3, 6, 3)),
        ("-1", "1", "NW 6 NE 3 W 3/2", (1.5, -3, 7.5)),
        ("1", "0", "E 3 SE 6", (3, -6, 3)),
        ("-1", "0", "W 3/2 SW 6 SE 3", (1.5, 3, 7.5)),
    ],
    "pointy-top": [
        ("2:-1", "3:-2", "N 1 NW 2 NE 2 SW 2 SE 2 S 1", (6, 0, 2)),
        ("1", "3:-2", "N 1 NE 4 SE 4 S 1", (6, 0, 2)),
        ("2:-1", "1", "N 3 NW 3 NE 3", (3, 0, 3)),
        ("2:-1", "2", "N 3/2 NW 3 NE 3 SW 3/2 SE 3/2", (7.5, 0, 1.5)),
        ("0", "3:-2", "N 1 NW 4 SW 4 S 1", (6, 0, 2)),
        ("2:-1", "-1", "NW 3/2 NE 3/2 SW 3 SE 3 S 3/2", (7.5, 0, 1.5)),
        ("2:-1", "0", "SW 3 SE 3 S 3", (3, 0, 3)),
        ("1", "1", "N 3 NE 6", (3, 6, 3)),
        ("0", "1", "N 3 NW 6", (3, -6, 3)),
        ("1", "-1", "NE 3 SE 6 S 3/2", (7.5, -3, 1.5)),
        ("0", "-1", "NW 3 SW 6 S 3/2", (7.5, 3, 1.5)),
    ],
}


def index_range(text, count):
    ends = [end if end > 0 else count + end for end in map(int, text.split(":"))]
    return range(ends[0], ends[-1] + 1)


def move_weights(kind, xx, xy, yy):
    """rho_h, rho_v, rho_d+ and rho_d-, from rho_xx, rho_xy and rho_yy."""
    return {
        "rectangular": {
            "h": 3 * xx - yy,
            "v": 3 * yy - xx,
            "+": xx + 4 * xy + yy,
            "-": xx - 4 * xy + yy,
        },
        "flat-top": {"h": xx - yy, "+": yy + xy, "-": yy - xy},
        "pointy-top": {"v": yy - xx, "+": xx + xy, "-": xx - xy},
    }[kind]


def longest_time_step(kind, xx, xy, yy):
    """From the same three, per unit time."""
    if kind == "rectangular":
        return 2 / (3 * xx + 4 * abs(xy) + 3 * yy)
    a, b = (xx, yy) if kind == "flat-top" else (yy, xx)
    return min(
        1 / (2 * (a + 3 * b)), 1 / (3 * (a + 2 * abs(xy) + b)), 2 / (3 * (a + 2 * abs(xy) + 5 * b))
    )
