"""One module for each error that the DWR estimate cannot see."""
