"""From a question to a finding: exactly, by guided exploration, or by simulation."""
