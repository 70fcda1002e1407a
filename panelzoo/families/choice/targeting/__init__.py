"""Who should get which coupon."""
