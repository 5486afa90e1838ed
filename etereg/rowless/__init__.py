"""A fit without its rows, as shards add up to and as ``save(remove_data=True)`` writes."""
