echo "Try lsscsi, multipath -ll, smartctl -x /dev/sda or ctl status. To exit, run poweroff or press Ctrl-A X."
