"""Data that ships with the package."""

from dataclasses import replace
from pathlib import Path

from torchdpp.data.patterns.groups import PatternGroup
from torchdpp.data.patterns.reader import read_patterns
from torchdpp.windows import BoxWindow

CAVEOLAE_PATH: Path = Path(__file__).with_name("caveolae.csv")
CAVEOLAE_WINDOW: BoxWindow = BoxWindow([(0, 500), (0, 500)])


def caveolae() -> PatternGroup:
    """The positions of 138 caveolae in the membrane of a muscle fiber: a regular pattern to try things on.

    Caveolae are small pits in a cell's membrane. The data are from Appleyard, Witkowski, Ripley, Shotton and Dubowicz
    (1985), as `cav` in R's `boot` 1.3-28.1, whose terms allow unlimited use.

    Returns:
        A group with one pattern of shape (138, 2) in `realizations`, and the square [0, 500]² as its `window`.

    Examples:
        >>> td.data.caveolae().realizations[0].shape
        torch.Size([138, 2])
    """
    (group,) = read_patterns(CAVEOLAE_PATH, window=CAVEOLAE_WINDOW)
    return replace(group, window_source="file")
