from .columns import STATUSES as STATUSES
