# Written by provision-users, which replaces any edit. It is for logins, and for `ssh host command`.

if status is-login; or begin; set -q SSH_CONNECTION; and not set -q WORKSTATION_LAYER; end
    # The layer is written for sh, so sh runs it and fish takes over the difference. Only builtins see the values.
    set -l before (/bin/sh -c 'exec /usr/bin/env -0' </dev/null | string split0)
    set -l after (/bin/sh -c '. /etc/profile.d/workstation.sh >/dev/null; exec /usr/bin/env -0' </dev/null | string split0)
    set -l name
    set -l value
    set -l kept
    for entry in $after
        string match -qr '(?s)^(?<name>\w+)=(?<value>.*)' -- $entry; or continue
        set -a kept $name
        contains -- $entry $before; or set -gx $name "$value"
    end
    # If sh failed, it listed nothing, and nothing was unset.
    if set -q kept[1]
        for entry in $before
            string match -qr '^(?<name>\w+)=' -- $entry; or continue
            contains -- $name $kept; or set -eg $name
        end
    end
end
