"""The files that motion-capture systems export."""
