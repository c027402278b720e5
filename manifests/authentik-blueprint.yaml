# The group, and the gate that lets only its members reach the workstation application.
# Set the two names under `context`, then import it under Customization > Blueprints.
#
# The provisioner's token needs view_user, view_group, add_group, add_user_to_group and remove_user_from_group.
# For `offboard --end-sessions` it also needs to view and delete authenticated sessions and OAuth2 refresh tokens.
version: 1
metadata:
  name: provision-users
context:
  group: T3 Users
  application: t3
entries:
  - model: authentik_core.group
    identifiers:
      name: !Context group
  - model: authentik_policies_expression.expressionpolicy
    id: gate
    identifiers:
      name: workstation-members-only
    attrs:
      expression: !Format ['return ak_is_group_member(request.user, name="%s")', !Context group]
  - model: authentik_policies.policybinding
    identifiers:
      target: !Find [authentik_core.application, [slug, !Context application]]
      policy: !KeyOf gate
      order: 0
    attrs:
      enabled: true
