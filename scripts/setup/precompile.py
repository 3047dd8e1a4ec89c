"""Fill the cache with the kernels that small models share, so that a first run need not wait."""

import torus

SHORT = {
    "van-der-pol-orbit": "0.2",
    "langford-orbit": None,
    "two-tone-duffing": None,
    "golden-curve": "-0.05",
}
