"""Many tables on one design."""
