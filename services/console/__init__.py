"""The two consoles: pages for a researcher, and pages for a site's approver."""
