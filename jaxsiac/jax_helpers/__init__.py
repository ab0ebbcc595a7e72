"""Arithmetic with safe derivatives, pytrees, devices and memory."""
