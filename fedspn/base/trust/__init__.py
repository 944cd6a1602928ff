"""Who is who: certificates, the roster, signatures and sealing."""
