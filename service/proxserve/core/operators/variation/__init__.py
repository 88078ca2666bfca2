"""Total variation, and its relatives that penalise differences."""
