"""Pattern matching: finding the past dates and moments whose traffic looked most like today's."""
