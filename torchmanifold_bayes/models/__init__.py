from .ppca import PPCA
