"""Several schemes on one scenario: fitting them to one airtime, and the table and picture of the outcome."""
