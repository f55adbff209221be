"""Measurements that are run by hand. The docs give their figures."""
