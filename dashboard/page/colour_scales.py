"""The colours of the roads on the page.

No scale has green. Each is blue where all is well, and beyond that a worse value is always darker, so they read
without colour vision.
"""

from dashboard.charts import SPEED_SCALE

SCALES = {
    "speed": SPEED_SCALE,
    # Percent of the free-flow speed.
    "free": dict(zip((0, 22, 40, 58, 75, 90, 100), SPEED_SCALE.values(), strict=True)),
    # Percent of the usual speed.
    "usual": {
        0: "#2d0a24",
        25: "#8c1030",
        50: "#d6402b",
        72: "#f7a541",
        88: "#d3e6f2",
        115: "#d3e6f2",
        150: "#8cbfe2",
        200: "#5aa3d6",
    },
    # Percent chance of congestion.
    "chance": {0: "#b5d9ec", 10: "#fbe9a7", 35: "#f7a541", 65: "#d6402b", 100: "#8c1030"},
}
