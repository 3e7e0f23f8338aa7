"""Siemens' raw data files (``.dat``, or twix), read as siemens_to_ismrmrd would convert them."""
