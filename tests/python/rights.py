"""Grants or revokes rights of the user `weir` on all names that start with a prefix, and waits until that is listed.

Usage: rights.py BROKERS grant|revoke TYPE:PREFIX:OPERATION ...
"""

import sys
import time

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

brokers, verb, *rights = sys.argv[1:]
admin = AdminClient({"bootstrap.servers": brokers})
for right in rights:
    kind, prefix, operation = right.split(":")
    pattern = (ResourceType[kind], prefix, ResourcePatternType.PREFIXED)
    fields = (*pattern, "User:weir", "*", AclOperation[operation], AclPermissionType.ALLOW)
    if verb == "grant":
        (change,) = admin.create_acls([AclBinding(*fields)]).values()
    else:
        (change,) = admin.delete_acls([AclBindingFilter(*fields)]).values()
    change.result()
    while bool(admin.describe_acls(AclBindingFilter(*fields)).result()) != (verb == "grant"):
        time.sleep(0.02)
