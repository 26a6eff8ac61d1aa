"""Sparse matrices of 16 x 16 tiles, and their filtered products."""

from kspy.linalg.tiled.matrix import TileMatrix
from kspy.linalg.tiled.products import combine, product
from kspy.linalg.tiled.simd import TILE
from kspy.linalg.tiled.tiling import Tiling, tile_pattern

__all__ = ["TILE", "TileMatrix", "Tiling", "combine", "product", "tile_pattern"]
