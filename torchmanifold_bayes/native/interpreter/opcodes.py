"""The interpreter's operations."""

from enum import IntEnum

from ..vectors.lanes import WIDTH


class Family(IntEnum):
    """Which part of the loop runs an operation. Functions take two operands, and most ignore the second."""

    ARITHMETIC, VECTOR_FUNCTION, LANE_FUNCTION, SUM, MATRIX, OTHER, FUSED_ROWS, FUSED_CELLS = range(8)


# Cycles for one element, measured on a Skylake Xeon: of a vector of chains here, and of one chain in torch.
_ARITHMETIC, _BY_LANE = (Family.ARITHMETIC, 4, 1.5), (Family.LANE_FUNCTION, 40 * WIDTH, 6)


class Op(IntEnum):
    """An operation that is not elementwise gets its costs from whoever emits it."""

    family: Family
    cycles: float
    torch_cycles: float

    def __new__(cls, family: Family, cycles: float = 0, torch_cycles: float = 0) -> "Op":
        member = int.__new__(cls, len(cls.__members__))
        member._value_ = int(member)
        member.family = family
        member.cycles = cycles
        member.torch_cycles = torch_cycles
        return member

    COPY = ADD = SUBTRACT = MULTIPLY = DIVIDE = LESS = AT_MOST = EQUAL = MULTIPLY_ADD = CHOOSE = _ARITHMETIC
    SQRT = Family.VECTOR_FUNCTION, 4, 1.5
    EXP = EXPM1 = LOG = ERFCX = Family.VECTOR_FUNCTION, 20, 6
    SIN = COS = ERF = LGAMMA = DIGAMMA = FLOOR = ATAN2 = POWER = _BY_LANE
    SUM = RUNNING_SUM = Family.SUM
    DOT = PRODUCT = SHARED_PRODUCT = SPREAD = EMIT = CALL_OUT = FORK = LOOP = Family.OTHER
    ELIMINATE = ORTHOGONALIZE = CHOLESKY = SUBSTITUTE = LOWER_UPPER = Family.MATRIX
    NORMAL = UNIFORM = Family.OTHER, 20 * WIDTH, 40
    ADD_UP_ROWS = DRAW_SCORES = DRAW_GAPS = Family.FUSED_ROWS
    ADD_UP_CELLS = ADD_UP_PAIRS = PAIR = UNPAIR = PAIRED_PRODUCT = Family.FUSED_CELLS
