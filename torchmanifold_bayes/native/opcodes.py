"""The interpreter's operations. It tells their families apart by these ranges, so their order matters."""

COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, AT_MOST, EQUAL, MULTIPLY_ADD, CHOOSE = range(10)
"""Arithmetic on whole vectors."""
SQRT, EXP, LOG, LOG1P, EXPM1, TANH, SIN, COS, ERF, ERFC, ATAN2, POWER = range(10, 22)
"""Functions of two operands; most ignore the second. All but the first two go lane by lane."""
SUM, RUNNING_SUM, PRODUCT, SHARED_PRODUCT, ELIMINATE, SPREAD, EMIT, NORMAL, UNIFORM = range(22, 31)
ORTHOGONALIZE = 31
ADD_UP_ROWS, DRAW_SCORES, DRAW_GAPS = range(32, 35)
"""The routines of `gaussian_rows`, which come last."""
