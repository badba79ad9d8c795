"""The definitions that all stages share: settings, flags, columns, chips and pointings."""
