"""Reading point patterns and subsets from files, and the data that ships with the package."""

from torchdpp.data.datasets import caveolae
from torchdpp.data.groups import PatternGroup
from torchdpp.data.patterns import read_patterns
from torchdpp.data.subsets import Subsets, read_subsets

__all__ = ["PatternGroup", "Subsets", "caveolae", "read_patterns", "read_subsets"]
