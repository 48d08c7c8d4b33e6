"""Other tools' policies, written as ours. Every key is carried over or named as not carried."""
