"""What a researcher starts: fits, comparisons, back-tests, calibrations and studies."""
