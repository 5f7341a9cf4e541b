"""The interpreter's operations. It tells their families apart by these ranges, so their order matters."""

COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, AT_MOST, EQUAL, MULTIPLY_ADD, CHOOSE = range(10)
"""Arithmetic on whole vectors."""
SQRT, EXP, LOG, LOG1P, EXPM1, TANH, SIN, COS, ERF, ERFC, ATAN2, POWER = range(10, 22)
"""Functions of two operands; most ignore the second. All but the first two go lane by lane."""
SUM, RUNNING_SUM, PRODUCT, SHARED_PRODUCT, ELIMINATE, SPREAD, EMIT, NORMAL, UNIFORM = range(22, 31)
ORTHOGONALIZE, DOT = 31, 32
ADD_UP_ROWS, DRAW_SCORES, DRAW_GAPS = OVER_ROWS = range(33, 36)
"""The routines of `gaussian_rows`."""
ADD_UP_CELLS, ADD_UP_PAIRS, PAIR, UNPAIR, PAIRED_PRODUCT = OVER_CELLS = range(36, 41)
"""Those of `cells`, and what else works on pairs of float32s."""
