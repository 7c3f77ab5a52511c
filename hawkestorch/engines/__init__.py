"""The engines compute. There is one for each way of summing over the past, and all share `base.Engine`."""
