"""The stage that regresses the field on sources that have an archive."""
