"""Works out what a laser and a radio will carry, from their data sheets and a site's weather."""
