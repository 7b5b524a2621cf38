PATH=/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin
cd
echo "Booted from the drive. Try lsscsi, multipath -ll or smartctl -x /dev/sda; poweroff ends the VM."
