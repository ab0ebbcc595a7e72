"""Many runs at once, on all cores, devices and hosts."""
