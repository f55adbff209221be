"""One module per supplementary service. `chain` states their order."""
