"""The faultbank command."""
