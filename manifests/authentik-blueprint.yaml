# The group, and the gate that lets only its members reach the workstation application, which must exist.
# Set the two names under `context`, then import it under Customization > Blueprints.
# runbooks/services.md lists the permissions of the provisioner's token.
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
  # With the default, `any`, each further binding would be another way in.
  - model: authentik_core.application
    id: application
    identifiers:
      slug: !Context application
    attrs:
      policy_engine_mode: all
  # ak_is_group_member would admit the members of child groups, whom no run sees and no cut removes.
  - model: authentik_policies_expression.expressionpolicy
    id: gate
    identifiers:
      name: workstation-members-only
    attrs:
      expression: !Format ['from authentik.core.models import Group; return Group.objects.filter(name="%s", users__pk=request.user.pk or 0).exists()', !Context group]
  - model: authentik_policies.policybinding
    identifiers:
      target: !KeyOf application
      policy: !KeyOf gate
      order: 0
    attrs:
      enabled: true
      negate: false
      failure_result: false
