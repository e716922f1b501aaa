"""The one doorway to GPyTorch's kernels, and what can be read from their structure. Internal."""
