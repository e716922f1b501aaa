"""Reading point patterns from files, and the data that ships with the package."""

from torchdpp.data.datasets import caveolae
from torchdpp.data.groups import PatternGroup
from torchdpp.data.patterns import read_patterns

__all__ = ["PatternGroup", "caveolae", "read_patterns"]
