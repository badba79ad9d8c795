"""The matched filter: finding candidate sources in the field, and the exact significance of one."""
