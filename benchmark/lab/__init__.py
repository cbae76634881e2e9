"""To and from a real Crazyflie: fitting the plant to its logs, and exporting episodes for it to fly."""

PART = "the export's checks"
