"""Block-sparse and dense matrices."""
