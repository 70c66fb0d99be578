"""The running gateway: it joins the parts, reloads, and serves status and the page."""
