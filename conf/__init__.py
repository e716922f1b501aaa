"""The configs of the commands, installed as ``torchdpp.conf``."""
