"""What each device measures, with its errors, before an emulator turns it into bytes."""
